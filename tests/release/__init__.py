"""What each release promised: its interface, its files and its numbers."""
