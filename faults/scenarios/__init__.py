"""Each scenario puts real agents through one kind of trouble, and raises if they fail it."""
