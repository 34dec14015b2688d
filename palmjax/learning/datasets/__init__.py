"""What a network learns from: streams of batches, made from signals, images or measurements."""
