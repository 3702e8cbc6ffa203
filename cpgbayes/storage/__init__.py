"""What is kept on disk: saved fits, checkpoints of long runs, and model files."""
