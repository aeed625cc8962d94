"""The numbers of a two-stage problem in each of its scenarios."""


def realised(model, field, start=0, stop=None):
    """Return a field (scenarios × entries) in scenarios start … stop − 1, and their probabilities."""
    xi, probabilities = model.scenarios.block(start, stop or len(model.scenarios))
    return model.second.field(field, model.second.realise(xi)).T, probabilities
