"""The numbers of a two-stage problem in each of its scenarios."""


def realised(model, field, start=0, stop=None):
    xi, probabilities = model.scenarios.block(start, stop or len(model.scenarios))
    return model.second.field(field, model.second.realise(xi)).T, probabilities
