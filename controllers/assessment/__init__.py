"""How well a loop is doing, from its record alone. `report.assess` is the way in."""
