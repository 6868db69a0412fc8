"""Charts and the HTML report. They are reached through ``popledger run``."""

__all__: list[str] = []
