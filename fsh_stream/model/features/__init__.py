"""What the past contributes to the activation: two families behind one interface."""
