import numpy as np

import jaxrb

HEADER = "state,action,next state,probability,reward"
ROWS = [
    "bon,wait,bon,0.75,1.5",
    "bon,wait,usé,0.25,-0.5",
    "bon,fix,bon,1,0",
    "usé,wait,usé,1,0.2",
    "usé,fix,bon,1,-1",
]


def assert_same(first, second):
    for name, value in vars(first).items():
        np.testing.assert_array_equal(vars(second)[name], value, err_msg=name)


def from_text(folder, text, encoding="utf-8", name="model.csv", **options):
    (folder / name).write_bytes(text.encode(encoding))
    return jaxrb.load(folder / name, **options)
