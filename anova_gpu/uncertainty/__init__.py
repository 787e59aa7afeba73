"""How far new observations may lie from a prediction: the noise, and the model's own error."""
