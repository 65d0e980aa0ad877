"""What moves: detecting it in scans, tracking it, and predicting where it will be."""
