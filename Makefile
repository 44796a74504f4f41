# Each command sets up what it needs in a virtual environment of its own.
PYTHON ?= python3
TORCH = torch==2.13.0
TRITON = triton==3.7.1
# Another TORCH gets another environment, since pip would keep a build of the same version.
VENV ?= .venv$(if $(filter file,$(origin TORCH)),,-$(firstword $(shell echo '$(TORCH)' | cksum)))
RUN = $(VENV)/bin/python -m
OLDEST = $(shell sed -n '/^dependencies/,/^test = /s/.*"\([^"]*\)>=\([0-9.]*\).*/"\1==\2"/p' pyproject.toml)
BENCHMARKS ?= speed routes resampling counts loss_speed scale files power power.small power.gaussian \
	level seed groups group_scores time_series screen coverage bandwidths whitening whitening.classes layers overlap beside_a_task \
	self_supervised latents autoencoder folding world_model fine_tuning whole_encoder

.PHONY: demo test test-slow test-releases test-models lint docs test-install test-oldest test-gpu benchmarks reproduce
.PRECIOUS: $(VENV)/.has-%

demo: $(VENV)/.has-examples
	$(RUN) examples.demo

test: $(VENV)/.has-test
	$(RUN) pytest -n 2 -q --ignore tests/pretrained -m "not slow"

test-slow: $(VENV)/.has-test $(VENV)/.triton
	$(RUN) pytest -n 2 -q --ignore tests/pretrained -m slow

# Each release against the checkout. For other commits: COMPARE="--old HEAD~3 --identical"
test-releases: $(VENV)/.has-test $(VENV)/.has-models
	$(RUN) tests.releases $(COMPARE)

# These download small pretrained models from Hugging Face.
test-models: $(VENV)/.has-test $(VENV)/.has-models
	$(RUN) pytest -n 2 -q tests/pretrained

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

docs: $(VENV)/.has-docs
	$(RUN) mkdocs build

test-install:
	PYTHON=$(PYTHON) TORCH=$(TORCH) bash .ci/install-check

test-oldest:
	$(MAKE) test test-slow VENV=$(VENV)-oldest PINS='$(OLDEST)' TORCH='$(filter "torch==%,$(OLDEST))'

# With a GPU, pass a TORCH that has CUDA, if the pinned one does not.
test-gpu: $(VENV)/.has-test
	$(VENV)/bin/python -c "import sys, torch; torch.cuda.is_available() or sys.exit('torch sees no GPU')"
	$(RUN) pytest -q --ignore tests/pretrained -k cuda
	$(RUN) benchmarks.gpu

benchmarks: $(VENV)/.has-benchmarks
	$(RUN) pip install -q --no-deps lightly==1.6.0 quadratik==1.2.0
	for name in $(BENCHMARKS); do \
		$(RUN) benchmarks.$$name || exit 1; \
	done

reproduce: $(VENV)/.has-examples
	$(RUN) examples.reproduce configs/reproduce$(if $(QUICK),_quick).yaml $(if $(MAGIC),--magic $(MAGIC))

$(VENV)/.has-%: pyproject.toml $(VENV)/.torch
	$(RUN) pip install -q -e ".[$*]" $(PINS)
	touch $@

# The kernels are interpreted and compiled without a GPU. A CUDA build of torch has its own Triton.
$(VENV)/.triton: $(VENV)/.torch
	$(VENV)/bin/python -c "import triton" 2>/dev/null || [ "$$(uname)" != Linux ] || $(RUN) pip install -q $(TRITON)
	touch $@

$(VENV)/.torch:
	$(PYTHON) -m venv $(VENV)
	$(RUN) pip install -q $(TORCH)
	touch $@
