"""Networks and training checkpoints, in safetensors files."""
