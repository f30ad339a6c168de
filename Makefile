# NATS_SERVER=/path/to/nats-server picks the server. Without it, one is found or fetched.
with_nats = NATS_SERVER=$$(scripts/get-nats-server) && export NATS_SERVER &&
python_bin = .tools/venv/bin
python_env = .tools/venv/installed
cloudevents_reader = .tools/cloudevents/cloudevent.mjs
sources = git ls-files --cached --others --exclude-standard

.PHONY: run test test-upgrade bench soak lint test-api test-sdk test-stripe test-console test-deploy test-image

# A router, its own NATS, and a demo receiver that prints what is delivered to it.
run:
	@$(with_nats) DESTINATIONS_DIR=$${DESTINATIONS_DIR:-examples/demo.d} \
		cargo run --locked -- dev --demo-receiver 127.0.0.1:8082

test:
	$(with_nats) cargo test --locked

# Builds the released commit, and has this version take over what that one stored.
test-upgrade:
	RELEASED=$$(scripts/get-release 279e73f) && export RELEASED && \
		$(with_nats) cargo test --locked --test it -- --ignored upgrade::

# The files in deploy/. Needs systemd-analyze, caddy and kubectl.
test-deploy:
	$(with_nats) cargo test --locked --test it -- --ignored deployment::files::

# Builds the Dockerfile's images and sends an event through each. Needs root, buildah and debootstrap.
test-image:
	$(with_nats) scripts/test-image

# The release binary beside the Go and Node baselines, and qhook. BENCH="compare --rounds 3" passes arguments.
bench:
	$(with_nats) scripts/bench $(BENCH)

# Many more runs of the simulation. Then a million events, or SOAK_EVENTS, through the release binary with faults,
# which fails unless memory stays flat.
soak:
	SIMULATION_RUNS=$${SIMULATION_RUNS:-200000} cargo test --locked --release --bin stripe-router -- --nocapture simulation
	$(with_nats) cargo test --locked --release --test it -- --ignored --nocapture faults::soak

# Needs shellcheck, Python 3.11, Go 1.21 and Node, or later ones.
lint: $(python_env)
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings
	$(sources) | xargs grep -Ils '^#!.*[/ ]\(ba\)\?sh$$' | xargs shellcheck
	$(python_bin)/ruff check --no-cache
	$(python_bin)/ruff format --no-cache --check $$($(sources) '*.py')
	$(python_bin)/mypy --strict --cache-dir .tools/mypy $$($(sources) '*.py' ':!tests')
	scripts/lint-baselines

# The accounts API against its OpenAPI description, with schemathesis.
test-api: $(python_env)
	cargo build --locked --release
	$(with_nats) $(python_bin)/python scripts/sdk/openapi.py

# The release binary against Stripe's and CloudEvents' own SDKs. Needs Node, curl and openssl.
# EVENTS=FOLDER also posts each event file in FOLDER.
test-sdk: $(python_env) $(cloudevents_reader)
	cargo build --locked --release
	$(with_nats) PYTHONPATH=examples $(python_bin)/python scripts/sdk/handlers.py
	$(with_nats) $(python_bin)/python scripts/sdk/thin.py
	$(with_nats) $(python_bin)/python scripts/sdk/api.py
	$(with_nats) $(python_bin)/python scripts/sdk/tutorial.py
	$(with_nats) $(python_bin)/python scripts/sdk/platform_guide.py
	$(with_nats) $(python_bin)/python scripts/sdk/cloud_events.py $(cloudevents_reader)
	$(if $(EVENTS),$(with_nats) $(python_bin)/python scripts/sdk/real_events.py "$(EVENTS)")

# The release binary against a real Stripe sandbox, whose secret key is STRIPE_TEST_KEY. It creates test objects there.
test-stripe: $(python_env)
	cargo build --locked --release
	$(with_nats) $(python_bin)/python scripts/sdk/sandbox.py

# The console in a headless browser, and the alerts and metrics. Needs chromium and promtool.
test-console: $(python_env)
	promtool check rules deploy/alerts.yml deploy/alerts_optional.yml
	promtool test rules deploy/alerts_test.yml
	cargo build --locked --release
	$(with_nats) $(python_bin)/python scripts/sdk/console.py

$(cloudevents_reader): scripts/sdk/cloudevent.mjs
	mkdir -p $(@D)
	npm install --no-audit --no-fund --no-package-lock --loglevel error --prefix $(@D) cloudevents@10.0.0
	cp $< $@

$(python_env): scripts/requirements.txt
	python3 -m venv .tools/venv
	$(python_bin)/pip install --quiet --disable-pip-version-check --requirement $<
	touch $@
