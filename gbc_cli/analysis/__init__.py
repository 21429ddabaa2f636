"""What a scan tells of itself: its true geometry, its beam hardening and its quality."""
