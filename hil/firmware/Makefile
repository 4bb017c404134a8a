# Builds the sketch for an Uno with Debian's gcc-avr, avr-libc and arduino-core-avr.
# The Arduino IDE builds the same folder with no Makefile.
ARDUINO ?= /usr/share/arduino/hardware/arduino/avr
BUILD ?= build
CORE := $(ARDUINO)/cores/arduino
TARGET := -mmcu=atmega328p -DF_CPU=16000000L -Os -ffunction-sections -fdata-sections
INCLUDES := -I$(CORE) -I$(ARDUINO)/variants/standard
CXX_AVR := avr-g++ $(TARGET) $(INCLUDES) -std=gnu++11 -fno-exceptions -fno-threadsafe-statics
CORE_PARTS := main.cpp HardwareSerial.cpp HardwareSerial0.cpp Print.cpp abi.cpp \
	wiring.c wiring_analog.c wiring_digital.c hooks.c

$(BUILD)/plantguard_rig.hex: $(BUILD)/plantguard_rig.elf
	avr-objcopy -O ihex -R .eeprom $< $@

$(BUILD)/plantguard_rig.elf: $(BUILD)/sketch.o $(BUILD)/rig_core.o $(CORE_PARTS:%=$(BUILD)/%.o)
	avr-gcc $(TARGET) -Wl,--gc-sections -o $@ $^ -lm
	avr-size $@

$(BUILD)/sketch.o: plantguard_rig/plantguard_rig.ino plantguard_rig/rig_core.h | $(BUILD)
	$(CXX_AVR) -Wall -Wextra -Werror -x c++ -include Arduino.h -c -o $@ $<

$(BUILD)/rig_core.o: plantguard_rig/rig_core.c plantguard_rig/rig_core.h | $(BUILD)
	avr-gcc $(TARGET) -std=c99 -Wall -Wextra -Wpedantic -Werror -c -o $@ $<

$(BUILD)/%.cpp.o: $(CORE)/%.cpp | $(BUILD)
	$(CXX_AVR) -c -o $@ $<

$(BUILD)/%.c.o: $(CORE)/%.c | $(BUILD)
	avr-gcc $(TARGET) $(INCLUDES) -c -o $@ $<

$(BUILD):
	mkdir -p $@
