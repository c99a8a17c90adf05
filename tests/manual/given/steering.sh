export MAX_CYCLES=4
cycleda init lorenz96 mine.yaml
cycleda run mine.yaml
