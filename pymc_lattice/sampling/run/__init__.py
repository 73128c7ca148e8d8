"""`sample` and `sample_many`: choosing a sampler, running it and storing its draws."""
