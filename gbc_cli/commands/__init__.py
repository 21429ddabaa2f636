"""What each command does, step by step. Nothing below sees a whole `Config`."""
