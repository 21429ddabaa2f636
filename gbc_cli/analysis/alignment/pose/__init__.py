"""The detector's misalignment, from the lines that a scan measures twice."""
