"""What a simulated plant's inputs and measured loads can do from one sample to the next."""
