"""A pool of plain servers, whose slot map is ours."""
