"""The wire protocol and the journal: messages, state machines, ZeroMQ transport and authentication."""
