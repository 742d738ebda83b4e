"""What `bess benchmark` measures."""
