from experiments.bench.suite import main
from experiments.common import launch

if __name__ == "__main__":
    launch(main)
