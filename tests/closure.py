"""The balance equation, written out apart from the product's own."""


def closure_gap(b):
    """By how much each cell of a balance, as a table or as cubes, fails to close."""
    gains = b.start + b.births + b.in_migration + b.immigration + b.unexplained
    return gains - b.deaths - b.out_migration - b.emigration - b.end
