"""The stages that choose where each particle ends."""
