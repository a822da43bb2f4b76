"""Model-written nightly jobs in six shapes. Each is advised on one night, and then run on three."""
