"""What the user sees while a command works: progress, and numbers as they are written."""
