"""What a run writes to its folder, and reads back: samples, frames, maps, pictures and checkpoints."""
