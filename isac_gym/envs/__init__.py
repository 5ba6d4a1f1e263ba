"""What the environments share: their arguments, a base class and their ids."""
