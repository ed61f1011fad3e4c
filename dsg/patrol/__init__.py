"""The patrol application: monthly plans, rosters and routes from a park's patrol and incident logs."""
