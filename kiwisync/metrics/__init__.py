"""The rules that turn sales and events into money movements, subscriptions and MRR. They do no I/O."""
