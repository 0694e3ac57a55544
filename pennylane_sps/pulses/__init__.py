"""The operation behind ``qml.pulse`` programs."""
