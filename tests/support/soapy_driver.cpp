// A stand-in SoapySDR radio. soapy.py builds it, and steers it through the files in the folder that the
// device argument "folder" names. It copies the habits of real drivers that a client can trip over.

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Formats.hpp>
#include <SoapySDR/Registry.hpp>

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <cmath>
#include <complex>
#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <iomanip>
#include <stdexcept>
#include <thread>
#include <utility>

namespace {

namespace fs = std::filesystem;
using SoapySDR::Kwargs;
using SoapySDR::Range;
using SoapySDR::RangeList;
using Names = std::vector<std::string>;
using Sample = std::complex<float>;

constexpr size_t MTU = 16384;
constexpr double QUEUE_S = 2.0;  // a reader that falls further behind gets an overflow
constexpr size_t HACKRF_MTU = 131072, PLUTO_MTU = 4096;
constexpr double PI = 3.14159265358979323846;
SoapySDR::Stream *const TX_STREAM = reinterpret_cast<SoapySDR::Stream *>(1);

RangeList singles(std::initializer_list<double> values, double unit) {
    RangeList list;
    for (const double value : values) list.emplace_back(value * unit, value * unit);
    return list;
}

double now() {
    return std::chrono::duration<double>(std::chrono::system_clock::now().time_since_epoch()).count();
}

void sleepFor(double seconds) { std::this_thread::sleep_for(std::chrono::duration<double>(seconds)); }

class StandIn : public SoapySDR::Device {
public:
    explicit StandIn(const Kwargs &args) : args(args), folder(args.at("folder")) {
        if (has("unplugged")) throw std::runtime_error("no stand-in radio is plugged in");
        std::ifstream(folder / "clock") >> epoch >> airRate;
        air.resize(fs::file_size(folder / "air") / sizeof(Sample));
        std::ifstream(folder / "air", std::ios::binary)
            .read(reinterpret_cast<char *>(air.data()), air.size() * sizeof(Sample));
        std::string cablePath;
        if (std::ifstream(folder / "cable") >> cablePath >> lossDb >> offsetHz) cable = open(cablePath.c_str(), O_RDWR);
        note("event", "make");
    }
    ~StandIn() override {
        note("stop", next);
        note("event", "unmake");
        if (cable >= 0) close(cable);
    }

    std::string getHardwareKey() const override { return "Stand-in"; }
    std::string getDriverKey() const override {
        return is("hackrf") ? "HackRF" : is("plutosdr") ? "PlutoSDR" : is("airspy_mini") ? "Airspy" : "";
    }
    size_t getNumChannels(int direction) const override {
        return direction == SOAPY_SDR_RX ? 2 : is("hackrf") || is("plutosdr") || is("transmits");
    }
    bool getFullDuplex(int, size_t) const override { return !is("hackrf"); }

    Names listAntennas(int, size_t) const override { return {"RX", "LNAW"}; }
    void setAntenna(int, size_t, const std::string &name) override { note("antenna", name); }

    bool hasDCOffsetMode(int, size_t) const override { return !is("plain"); }
    void setDCOffsetMode(int, size_t, bool automatic) override { note("dc_removal", automatic); }

    bool hasGainMode(int, size_t) const override { return !is("plain"); }
    void setGainMode(int, size_t, bool automatic) override { note("gain_mode", automatic ? "auto" : "manual"); }
    Names listGains(int direction, size_t) const override {
        if (direction == SOAPY_SDR_TX) return {"tx:gain_db"};
        return is("hackrf") ? Names{"LNA", "AMP", "VGA"} : Names{"LNA", "VGA"};
    }
    Range getGainRange(int, size_t, const std::string &name) const override {
        if (name == "tx:gain_db") return Range(0, highestTxGain());
        if (is("hackrf")) return Range(0, name == "LNA" ? 40 : name == "AMP" ? 14 : 62);
        return name == "LNA" ? Range(0, 30) : Range(0, 19.6);
    }
    // A HackRF's driver gives the VGA too large a share of the highest gains.
    void setGain(int direction, size_t channel, double db) override {
        if (!is("hackrf") || direction == SOAPY_SDR_TX || db < 66) return Device::setGain(direction, channel, db);
        const double vga = std::floor((db - 14) * 40 / 62);
        setGain(direction, channel, "AMP", 14);
        setGain(direction, channel, "LNA", db - 14 - vga);
        setGain(direction, channel, "VGA", vga);
    }
    // The driver remembers a value that the radio has refused.
    void setGain(int direction, size_t channel, const std::string &name, double db) override {
        values[name] = db;
        if (db <= getGainRange(direction, channel, name).maximum() + 1e-9) note(name, db);
    }
    double getGain(int, size_t, const std::string &name) const override { return values[name]; }

    // As on an RTL-SDR, the correction is a tuning component: tuning zeroes it, and it counts as hertz.
    Names listFrequencies(int direction, size_t) const override {
        return is("plain") || direction == SOAPY_SDR_TX ? Names{"RF"} : Names{"RF", "CORR"};
    }
    RangeList getFrequencyRange(int, size_t, const std::string &name) const override {
        return {name == "RF" ? Range(24e6, 1764e6) : Range(-1000, 1000)};
    }
    void setFrequency(int direction, size_t, const std::string &name, double value, const Kwargs &) override {
        if (direction == SOAPY_SDR_TX) return keep("tx:center_hz", value);  // whether it can or not
        if (has("flaky") || value > 1764e6) throw std::runtime_error("the tuner did not lock");
        keep(name == "RF" ? "center_hz" : "ppm", value);
    }
    double getFrequency(int direction, size_t, const std::string &name) const override {
        if (direction == SOAPY_SDR_TX) return values["tx:center_hz"];
        return values[name == "RF" ? "center_hz" : "ppm"];
    }

    // "echo" lists two rates and claims any. Otherwise the rate is 48 MHz over a whole number.
    RangeList getSampleRateRange(int, size_t) const override {
        if (is("hackrf")) return singles({1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20}, 1e6);
        if (is("airspy_mini")) return singles({6, 3}, 1e6);
        if (is("echo")) return {Range(10e6, 10e6), Range(2.5e6, 2.5e6)};
        return {Range(225001, 300000), Range(900001, 3.2e6)};
    }
    void setSampleRate(int direction, size_t, double rate) override {
        const bool echoes = is("echo") || is("hackrf") || is("airspy_mini");
        const bool possible = (rate > 225e3 && rate <= 300e3) || (rate > 900e3 && rate <= 3.2e6);
        if (!possible && !echoes) throw std::runtime_error("unsupported sample rate");
        keep(side(direction) + "rate_hz", echoes ? rate : 48e6 / std::round(48e6 / rate));
    }
    double getSampleRate(int direction, size_t) const override { return values[side(direction) + "rate_hz"]; }

    RangeList getBandwidthRange(int, size_t) const override {
        if (is("hackrf")) return singles({1.75, 2.5, 3.5, 5, 5.5, 6, 7, 8, 9, 10, 12, 14, 15, 20, 24, 28}, 1e6);
        return is("plain") || is("airspy_mini") ? RangeList{} : RangeList{Range(200e3, 8e6)};
    }
    void setBandwidth(int direction, size_t, double hz) override { keep(side(direction) + "bandwidth_hz", hz); }

    SoapySDR::ArgInfoList getSettingInfo() const override {
        SoapySDR::ArgInfo biasTee;
        biasTee.key = "biastee";
        biasTee.value = "false";
        biasTee.type = SoapySDR::ArgInfo::BOOL;
        SoapySDR::ArgInfo mode;
        mode.key = "direct_samp";
        mode.options = {"0", "1", "2"};
        return {biasTee, mode};
    }
    void writeSetting(const std::string &key, const std::string &value) override { note(key, value); }

    SoapySDR::Stream *setupStream(int direction, const std::string &format, const std::vector<size_t> &channels,
                                  const Kwargs &streamArgs) override {
        if (format != SOAPY_SDR_CF32) throw std::runtime_error("only CF32");
        if (direction == SOAPY_SDR_TX) {
            note("event", "tx:setup");
            return TX_STREAM;
        }
        note("rx_channel", channels.empty() ? 0 : channels.front());
        for (const auto &[key, value] : streamArgs) note("stream:" + key, value);
        return reinterpret_cast<SoapySDR::Stream *>(this);
    }
    size_t getStreamMTU(SoapySDR::Stream *stream) const override { return stream == TX_STREAM ? txMtu() : MTU; }
    int activateStream(SoapySDR::Stream *stream, int, long long, size_t) override {
        if (has("inert")) return SOAPY_SDR_STREAM_ERROR;
        if (stream == TX_STREAM) return 0;
        note("start", next = onAir());
        note("event", "activate");
        return 0;
    }
    int deactivateStream(SoapySDR::Stream *stream, int, long long) override {
        if (stream == TX_STREAM) {  // what has not been played is dropped
            note("cut", now());
            held.clear();
            txNext = 0;
            return 0;
        }
        if (dead) throw std::runtime_error("the radio is gone");
        note("event", "deactivate");
        return 0;
    }
    void closeStream(SoapySDR::Stream *stream) override { note("event", stream == TX_STREAM ? "tx:close" : "close"); }

    int readStream(SoapySDR::Stream *, void *const *buffers, size_t wanted, int &flags, long long &timeNs,
                   long timeoutUs) override {
        if (flags != 0) throw std::runtime_error("flags were not cleared");
        while (has("hung")) sleepFor(0.01);
        dead = dead || has("unplugged");  // for good: only a new device works again
        if (dead) throw std::runtime_error("the radio is gone");
        if (has("corrupt")) return SOAPY_SDR_CORRUPTION;
        if (has("stalled")) {
            if (!is("hasty")) sleepFor(timeoutUs * 1e-6);
            return SOAPY_SDR_TIMEOUT;
        }
        double lostS = 0;
        if (std::ifstream(folder / "overflow") >> lostS) {
            fs::remove(folder / "overflow");
            sleepFor(lostS);
        }
        if (lostS > 0 || onAir() - next > QUEUE_S * airRate) {
            note("stop", next);
            note("start", next = onAir());
            if (!is("silent_overflow")) return SOAPY_SDR_OVERFLOW;
        }

        const size_t count = std::max<size_t>(1, std::min(wanted, MTU) * (3 + reads++ % 5) / 7);
        const double waitS = epoch + (next + count) / airRate - now();
        sleepFor(std::min(waitS, timeoutUs * 1e-6));
        if (waitS > timeoutUs * 1e-6) return SOAPY_SDR_TIMEOUT;
        for (size_t i = 0; i < count; i++) static_cast<Sample *>(buffers[0])[i] = air[(next + i) % air.size()];
        if (cable >= 0) addCable(static_cast<Sample *>(buffers[0]), count);
        if (is("timestamps")) {
            flags = SOAPY_SDR_HAS_TIME;
            timeNs = std::llround(next / airRate * 1e9);
        }
        next += count;
        return static_cast<int>(count);
    }

    int writeStream(SoapySDR::Stream *, const void *const *buffers, size_t offered, int &flags, long long,
                    long timeoutUs) override {
        if (has("unplugged")) throw std::runtime_error("the radio is gone");
        const bool uneven = is("transmits");
        if (uneven && ++writes % 4 == 0) return SOAPY_SDR_TIMEOUT;
        const double queueS = (is("plutosdr") ? 4 : 15) * txMtu() / txRate() + (is("roomy") ? 1 : 0);
        const double waitS = has("jammed") ? 1e9 : txEmptyAt() - queueS - now();
        sleepFor(std::min(waitS, timeoutUs * 1e-6));
        if (waitS > timeoutUs * 1e-6) return SOAPY_SDR_TIMEOUT;

        const Sample *samples = static_cast<const Sample *>(buffers[0]);
        const size_t part = !uneven ? offered : writes % 4 == 1 ? 3 : 5000;
        const size_t count = std::min({offered, part, txMtu() - held.size()});
        const bool insideBurst = signalQueued && std::any_of(samples, samples + count, isSignal);
        if (insideBurst && fs::remove(folder / "starve")) sleepFor(txEmptyAt() - now() + 0.05);
        if (insideBurst && fs::remove(folder / "flag")) underflowed = true;
        if (insideBurst && fs::remove(folder / "failed_push")) return 3;
        held.insert(held.end(), samples, samples + count);
        const bool ends = (flags & SOAPY_SDR_END_BURST) && count == offered && !is("hackrf");
        if (held.size() == txMtu() || ends) queueHeld();
        flags = 0;
        return static_cast<int>(count);
    }
    int readStreamStatus(SoapySDR::Stream *, size_t &, int &, long long &, long) override {
        if (is("plutosdr")) return SOAPY_SDR_NOT_SUPPORTED;
        const bool idle = now() > txEmptyAt();  // which also counts, as on a HackRF
        return std::exchange(underflowed, false) || idle ? SOAPY_SDR_UNDERFLOW : SOAPY_SDR_TIMEOUT;
    }

private:
    static std::string side(int direction) { return direction == SOAPY_SDR_TX ? "tx:" : ""; }
    static bool isSignal(Sample sample) { return sample != Sample(); }
    size_t txMtu() const { return is("hackrf") ? HACKRF_MTU : is("plutosdr") ? PLUTO_MTU : MTU; }
    double highestTxGain() const { return is("hackrf") ? 61 : 89; }
    double txRate() const { return values["tx:rate_hz"]; }
    double txEmptyAt() const { return epoch + txNext / txRate(); }

    // A HackRF plays four buffers late, in 8 bits. Neither it nor a Pluto clips: a value too large wraps.
    void queueHeld() {
        if (now() > txEmptyAt()) {
            underflowed = true;
            txNext = std::llround((now() - epoch) * txRate());
        }
        const auto narrow = [](float value) { return static_cast<int8_t>(static_cast<int>(value * 127)) / 127.f; };
        if (is("hackrf")) for (Sample &sample : held) sample = {narrow(sample.real()), narrow(sample.imag())};
        const long long start = txNext + (is("hackrf") ? 4 * HACKRF_MTU : PLUTO_MTU);
        std::ofstream(folder / "sent", std::ios::app | std::ios::binary)
            .write(reinterpret_cast<const char *>(held.data()), held.size() * sizeof(Sample));
        note("queued", std::to_string(start) + " " + std::to_string(held.size()));
        signalQueued = std::any_of(held.begin(), held.end(), isSignal);
        if (cable >= 0 && signalQueued) {
            const float level = std::pow(10, (values["tx:gain_db"] - highestTxGain() - lossDb) / 20);
            for (size_t i = 0; i < held.size(); i++) held[i] *= level * carrier(values["tx:center_hz"] + offsetHz, start + i);
            pwrite(cable, held.data(), held.size() * sizeof(Sample), start * sizeof(Sample));
        }
        txNext += held.size();
        held.clear();
    }

    // See `Cable` in cable.py.
    Sample carrier(double hz, long long sample) const {
        return Sample(std::polar(1.0, 2 * PI * std::fmod(std::fmod(hz / airRate, 1) * sample, 1)));
    }
    void addCable(Sample *samples, size_t count) const {
        std::vector<Sample> signal(count);
        pread(cable, signal.data(), count * sizeof(Sample), next * sizeof(Sample));
        const double centerHz = values["center_hz"];
        for (size_t i = 0; i < count; i++) {
            if (!isSignal(signal[i])) continue;
            const Sample sum = samples[i] + signal[i] * std::conj(carrier(centerHz, next + i));
            samples[i] = {std::clamp(sum.real(), -1.f, 1.f), std::clamp(sum.imag(), -1.f, 1.f)};
        }
    }

    bool has(const char *file) const { return fs::exists(folder / file); }
    bool is(const char *habit) const { return args.count(habit) != 0; }
    long long onAir() const { return static_cast<long long>((now() - epoch) * airRate); }
    void keep(const std::string &key, double value) { note(key, values[key] = value); }
    template <typename Value> void note(const std::string &key, const Value &value) const {
        std::ofstream(folder / "log", std::ios::app) << std::setprecision(15) << key << '=' << value << '\n';
    }

    const Kwargs args;
    const fs::path folder;
    mutable std::map<std::string, double> values;
    std::vector<Sample> air;
    double epoch = 0, airRate = 0;
    long long next = 0;
    size_t reads = 0;
    bool dead = false;

    std::vector<Sample> held;  // written, but not yet a whole buffer
    long long txNext = 0;      // the number of the sample at which the queue is empty
    size_t writes = 0;
    bool underflowed = false, signalQueued = false;
    int cable = -1;
    double lossDb = 0, offsetHz = 0;
};

SoapySDR::KwargsList find(const Kwargs &args) {
    const char *attached = std::getenv("STAND_IN_FOLDER");  // the radio that a search finds
    Kwargs found = args;
    if (attached) found.emplace("folder", attached);
    if (!found.count("folder") || fs::exists(fs::path(found["folder"]) / "unplugged")) return {};
    found["serial"] = "00000042";
    found["label"] = "Stand-in \"radio\"\n\x1b[31m";
    return {found};
}

SoapySDR::Device *make(const Kwargs &args) { return new StandIn(args); }

const SoapySDR::Registry registration("standin", &find, &make, SOAPY_SDR_ABI_VERSION);

}  // namespace
