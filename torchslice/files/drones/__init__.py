"""A plan as the files that drones fly, and the verdict on what those files hold."""
