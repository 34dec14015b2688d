"""Finding the parameters of an instrument together with the image."""
