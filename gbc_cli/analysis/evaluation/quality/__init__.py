"""How good a scan is, judged from the scan alone."""
