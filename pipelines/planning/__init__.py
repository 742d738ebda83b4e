"""From evidence to tasks: rules, task state, calendar plans, crews and warranty."""
