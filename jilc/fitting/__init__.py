"""From logged records to a differentiable plant, with its uncertainty."""
