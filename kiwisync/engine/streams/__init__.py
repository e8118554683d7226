"""Run the platforms' streams: store what they read, save their state, and delete only with proof."""
