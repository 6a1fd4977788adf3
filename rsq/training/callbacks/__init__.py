"""What happens between rounds: a file for each Lightning callback."""
