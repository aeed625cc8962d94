"""Methods for leaders and followers."""
