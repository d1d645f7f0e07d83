"""What Redis clients have set up, alone and together. Much of it must follow a resize."""
