"""Leaders and followers: bilevel programs and Nash-Stackelberg games."""
