"""Terms that are not yet in the model: their scores, and which of them a round tries."""
