"""From the user's operations to ours: recognising gates, and opening templates."""
