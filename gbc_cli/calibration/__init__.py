"""What a scan tells about itself."""
