"""These pure functions turn a payload into rows. Each vendor's mappers, in `platforms`, are made of them."""
