"""What the default method says beside its draws: checks, limits of detection, predictions."""
