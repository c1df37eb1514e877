"""Principal Component Pursuit, for errors that are scattered among the entries."""
