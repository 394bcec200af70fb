"""What a model must satisfy, and the checks that it does."""
