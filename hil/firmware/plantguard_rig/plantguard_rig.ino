// A two-tank rig on an Arduino Uno. Change the constants and the first two functions for your own.
// docs/rigs.md shows the wiring.
#include <avr/wdt.h>

#include "rig_core.h"

static const uint8_t LEVEL_PINS[] = {A0, A1};
static const uint8_t PUMP_PINS[] = {9, 10};
static const float CM_PER_COUNT = 30.0f / 1023.0f;
static const float FAILSAFE[] = {0.0f, 0.0f}, LOWER[] = {0.0f, 0.0f}, UPPER[] = {100.0f, 100.0f};
static const float PERIOD_SECONDS = 2.0f;
static const uint32_t TIMEOUT_MS = 3000;  // a period and a half

static void measure(float *x) {
  for (uint8_t i = 0; i < sizeof LEVEL_PINS; i++) x[i] = analogRead(LEVEL_PINS[i]) * CM_PER_COUNT;
}

static void apply(const float *u) {
  for (uint8_t i = 0; i < sizeof PUMP_PINS; i++) analogWrite(PUMP_PINS[i], (int)(u[i] * 2.55f + 0.5f));
}

static void send(const uint8_t *bytes, uint8_t count) { Serial.write(bytes, count); }

static const rig_config CONFIG = {
    sizeof LEVEL_PINS, sizeof PUMP_PINS, PERIOD_SECONDS, TIMEOUT_MS, FAILSAFE, LOWER, UPPER,
    "h1\nh2\npump1\npump2", measure, apply, send};
static rig core;

void setup() {
  wdt_enable(WDTO_500MS);  // a hung sketch resets, and the pull-down resistors stop the pumps
  Serial.begin(115200);
  rig_start(&core, &CONFIG);
}

void loop() {
  if (Serial.available()) rig_receive(&core, (uint8_t)Serial.read(), millis());
  rig_tick(&core, millis());
  wdt_reset();
}
