"""What the past contributes to the activation. `families` lists the kinds of feature, a file for each."""
