"""What kiwisync stores about its own work: accounts, runs, positions, problems and deliveries."""
