// A stand-in SoapySDR radio. soapy.py builds it, and steers it through the files in the folder that the
// device argument "folder" names. It copies the habits of real drivers that a client can trip over.

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Formats.hpp>
#include <SoapySDR/Registry.hpp>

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

namespace {

namespace fs = std::filesystem;
using SoapySDR::Kwargs;
using SoapySDR::Range;
using SoapySDR::RangeList;
using Names = std::vector<std::string>;
using Sample = std::complex<float>;

constexpr size_t MTU = 16384;
constexpr double QUEUE_S = 2.0;  // a reader that falls further behind gets an overflow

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
        note("event", "make");
    }
    ~StandIn() override {
        note("stop", next);
        note("event", "unmake");
    }

    std::string getHardwareKey() const override { return "Stand-in"; }
    size_t getNumChannels(int direction) const override { return direction == SOAPY_SDR_RX ? 2 : 0; }

    Names listAntennas(int, size_t) const override { return {"RX", "LNAW"}; }
    void setAntenna(int, size_t, const std::string &name) override { note("antenna", name); }

    bool hasDCOffsetMode(int, size_t) const override { return !is("plain"); }
    void setDCOffsetMode(int, size_t, bool automatic) override { note("dc_removal", automatic); }

    bool hasGainMode(int, size_t) const override { return !is("plain"); }
    void setGainMode(int, size_t, bool automatic) override { note("gain_mode", automatic ? "auto" : "manual"); }
    Names listGains(int, size_t) const override { return {"LNA", "VGA"}; }
    Range getGainRange(int, size_t, const std::string &name) const override {
        return name == "LNA" ? Range(0, 30) : Range(0, 19.6);
    }
    void setGain(int, size_t, const std::string &name, double db) override { keep(name, db); }
    double getGain(int, size_t, const std::string &name) const override { return values[name]; }

    // As on an RTL-SDR, the correction is a tuning component: tuning zeroes it, and it counts as hertz.
    Names listFrequencies(int, size_t) const override { return is("plain") ? Names{"RF"} : Names{"RF", "CORR"}; }
    RangeList getFrequencyRange(int, size_t, const std::string &name) const override {
        return {name == "RF" ? Range(24e6, 1764e6) : Range(-1000, 1000)};
    }
    void setFrequency(int, size_t, const std::string &name, double value, const Kwargs &) override {
        if (has("flaky") || value > 1764e6) throw std::runtime_error("the tuner did not lock");
        keep(name == "RF" ? "center_hz" : "ppm", value);
    }
    double getFrequency(int, size_t, const std::string &name) const override {
        return values[name == "RF" ? "center_hz" : "ppm"];
    }

    // "echo" lists two rates and claims any. Otherwise the rate is 48 MHz over a whole number.
    RangeList getSampleRateRange(int, size_t) const override {
        if (is("echo")) return {Range(10e6, 10e6), Range(2.5e6, 2.5e6)};
        return {Range(225001, 300000), Range(900001, 3.2e6)};
    }
    void setSampleRate(int, size_t, double rate) override {
        const bool possible = (rate > 225e3 && rate <= 300e3) || (rate > 900e3 && rate <= 3.2e6);
        if (!possible && !is("echo")) throw std::runtime_error("unsupported sample rate");
        keep("rate_hz", is("echo") ? rate : 48e6 / std::round(48e6 / rate));
    }
    double getSampleRate(int, size_t) const override { return values["rate_hz"]; }

    RangeList getBandwidthRange(int, size_t) const override {
        return is("plain") ? RangeList{} : RangeList{Range(200e3, 8e6)};
    }
    void setBandwidth(int, size_t, double hz) override { keep("bandwidth_hz", hz); }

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

    SoapySDR::Stream *setupStream(int, const std::string &format, const std::vector<size_t> &channels,
                                  const Kwargs &streamArgs) override {
        if (format != SOAPY_SDR_CF32) throw std::runtime_error("only CF32");
        note("rx_channel", channels.empty() ? 0 : channels.front());
        for (const auto &[key, value] : streamArgs) note("stream:" + key, value);
        return reinterpret_cast<SoapySDR::Stream *>(this);
    }
    size_t getStreamMTU(SoapySDR::Stream *) const override { return MTU; }
    int activateStream(SoapySDR::Stream *, int, long long, size_t) override {
        if (has("inert")) return SOAPY_SDR_STREAM_ERROR;
        note("start", next = onAir());
        note("event", "activate");
        return 0;
    }
    int deactivateStream(SoapySDR::Stream *, int, long long) override {
        if (dead) throw std::runtime_error("the radio is gone");
        note("event", "deactivate");
        return 0;
    }
    void closeStream(SoapySDR::Stream *) override { note("event", "close"); }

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
        if (is("timestamps")) {
            flags = SOAPY_SDR_HAS_TIME;
            timeNs = std::llround(next / airRate * 1e9);
        }
        next += count;
        return static_cast<int>(count);
    }

private:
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
