"""A period of many days on recorded power, under each strategy. Start at `api`."""
