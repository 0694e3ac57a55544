"""`minimize`: a trained result for a given bill of shots and circuits."""
