"""Labels in the layouts and formats that tools export, read as targets of one meaning."""
