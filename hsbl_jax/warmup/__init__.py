"""What the default method works out before its first sweep: fits that its chains build on."""
