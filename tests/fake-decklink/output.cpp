// The card's output: in each period it shows the frame that is due, and saves it. A period without one saves nothing.
#include "cable.h"

#include <algorithm>
#include <array>
#include <fcntl.h>
#include <functional>
#include <map>
#include <mutex>
#include <thread>
#include <unistd.h>

// A frame this many periods overdue is dropped, if there is a later one to show.
constexpr int64_t MAX_LATE = 8;

struct Scheduled {
    Ref<IDeckLinkVideoFrame> frame;
    // It is black, and was scheduled before the start.
    bool is_black_preroll = false;
    // It came with less time to spare than the card needs.
    bool is_short_of_preroll = false;
};

class Output : public Port<IDeckLinkOutput>
{
    // Never held during a callback.
    std::mutex mutex;
    // Held while a frame is shown.
    std::recursive_mutex showing;
    const Mode *mode = nullptr;
    Ref<IDeckLinkVideoOutputCallback> callback;
    Claim claim;
    std::map<int64_t, Scheduled> scheduled;
    BMDVideoOutputFlags flags = 0;
    // These count from the first start on, for --refuse and --reference.
    std::atomic<int64_t> frames_offered{0}, frames_shown{0};
    int64_t last_shown = -1;
    bool running = false;
    std::atomic<int> run{0};
    // The card's time at stream time 0.
    int64_t origin = 0;
    uint32_t channels = 0, bits = 0;
    bool timestamped = false;
    // Samples in stream time: the first that was scheduled, and the end of the last.
    int64_t first_sample = -1, end_sample = 0;
    // With --loop, the samples that are still to be played, by their stream time.
    std::map<int64_t, std::array<int32_t, MAX_CHANNELS>> waiting_samples;
    FILE *pictures = nullptr, *log = nullptr, *signal_log = nullptr, *sound_log = nullptr;

    void complete(IDeckLinkVideoFrame *frame, BMDOutputFrameCompletionResult result)
    {
        std::unique_lock lock(mutex);
        Ref<IDeckLinkVideoOutputCallback> listener = callback;
        lock.unlock();
        if (listener)
            listener->ScheduledFrameCompleted(frame, result);
    }

    void put_on_cable(Played played, int64_t slot)
    {
        std::lock_guard lock(mutex);
        int64_t end = mode->sample_of(slot + 1);
        for (int64_t at = mode->sample_of(slot); at < end; at++)
            played.samples.insert(played.samples.end(), waiting_samples[at].begin(), waiting_samples[at].end());
        waiting_samples.erase(waiting_samples.begin(), waiting_samples.lower_bound(end));
        cable::put(std::move(played));
    }

    // Returns false if no frame was due.
    bool show(int64_t period)
    {
        std::unique_lock lock(mutex);
        if (scheduled.empty() || scheduled.begin()->first > period)
            return false;
        auto [slot, entry] = *scheduled.begin();
        auto [frame, is_black_preroll, is_short_of_preroll] = entry;
        scheduled.erase(slot);
        bool dropped = slot <= last_shown || (slot < period - MAX_LATE && !scheduled.empty());
        last_shown = std::max(last_shown, slot);
        lock.unlock();
        if (dropped) {
            complete(frame, bmdOutputFrameDropped);
            return show(period);
        }
        // Leaving it out lets what is saved be compared with a program's source.
        if (is_black_preroll) {
            complete(frame, bmdOutputFrameCompleted);
            return true;
        }

        Played played = let_out(*mode, frame, pictures || cable::is_fitted());
        if (pictures && (!fwrite(played.picture.data(), played.picture.size(), 1, pictures) || fflush(pictures)))
            die("cannot write " + option("output"));
        bool with_packets = flags & bmdVideoOutputVANC && (!is_old_card() || played.pixels == bmdFormat10BitYUV);
        log_frame(log, origin + mode->time_of(period), frame, with_packets);
        log_signal(signal_log, played, frame);
        if (cable::is_fitted())
            put_on_cable(std::move(played), slot);
        frames_shown++;
        complete(frame, slot < period || is_short_of_preroll ? bmdOutputFrameDisplayedLate : bmdOutputFrameCompleted);
        return true;
    }

    // Whether a frame is black: in all of its rows, the first's samples repeat and hold no light.
    static bool is_black(IDeckLinkVideoFrame *frame)
    {
        static const std::map<BMDPixelFormat, std::vector<uint8_t>> BLACKS = {
            {bmdFormat10BitYUV, {0x00, 0x02, 0x01, 0x20}},
            {bmdFormat8BitYUV, {0x80, 0x10, 0x80, 0x10}},
            {bmdFormat10BitRGB, {0x04, 0x01, 0x00, 0x40}}};
        auto found = BLACKS.find(frame->GetPixelFormat());
        std::vector<uint8_t> black = found == BLACKS.end() ? std::vector<uint8_t>(3) : found->second;

        uint8_t *bytes = nullptr;
        frame->GetBytes(reinterpret_cast<void **>(&bytes));
        long row = frame->GetRowBytes();
        return !memcmp(bytes, black.data(), black.size()) &&
               !memcmp(bytes, bytes + row, row * (frame->GetHeight() - 1));
    }

    void play(int own_run, const Mode *own_mode, int64_t own_origin, int64_t period)
    {
        for (;; period++) {
            sleep_until(own_origin + own_mode->time_of(period));
            std::lock_guard lock(showing);
            if (run != own_run)
                return;
            show(period);
        }
    }

    int64_t slot_at(BMDTimeValue time, BMDTimeScale scale)
    {
        return (rescale(time, scale, mode->scale) + mode->duration / 2) / mode->duration;
    }

  public:
    HRESULT EnableVideoOutput(BMDDisplayMode id, BMDVideoOutputFlags wanted) override
    {
        if (!find_mode(id) || (wanted & bmdVideoOutputVANC && !option("no_vanc").empty()))
            return E_INVALIDARG;
        if (!claim.take("output"))
            return E_ACCESSDENIED;
        // A real card takes a while too. GStreamer never starts if its video is ready before its sound.
        usleep(100000);
        std::lock_guard lock(mutex);
        mode = find_mode(id);
        flags = wanted;
        if (!pictures && !option("output").empty() && !(pictures = fopen(option("output").c_str(), "we")))
            die("cannot write " + option("output"));
        log = log ? log : open_log("output.log");
        signal_log = signal_log ? signal_log : open_log("signal.log");
        return S_OK;
    }
    HRESULT DisableVideoOutput() override
    {
        StopScheduledPlayback(0, nullptr, 0);
        claim.drop();
        return S_OK;
    }
    HRESULT ScheduleVideoFrame(IDeckLinkVideoFrame *frame, BMDTimeValue time, BMDTimeValue, BMDTimeScale scale) override
    {
        std::unique_lock lock(mutex);
        if (!mode)
            return E_ACCESSDENIED;
        if (!answers(frame, IID_IDeckLinkVideoFrame) || frame->GetWidth() != mode->width ||
            frame->GetHeight() != mode->height ||
            frame->GetRowBytes() != row_bytes(frame->GetPixelFormat(), mode->width))
            return E_INVALIDARG;
        if (running && option_covers("refuse", frames_offered++))
            return E_OUTOFMEMORY;

        int64_t slot = slot_at(time, scale);
        bool is_short = running && origin + mode->time_of(slot - least_preroll() + 1) < card_time();
        Scheduled entry{frame, !running && is_black(frame), is_short};
        Ref<IDeckLinkVideoFrame> replaced = std::exchange(scheduled[slot], entry).frame;
        lock.unlock();
        if (replaced)
            complete(replaced, bmdOutputFrameDropped);
        return S_OK;
    }
    HRESULT SetScheduledFrameCompletionCallback(IDeckLinkVideoOutputCallback *listener) override
    {
        if (!answers(listener, IID_IDeckLinkVideoOutputCallback))
            return E_INVALIDARG;
        std::lock_guard lock(mutex);
        callback = listener;
        return S_OK;
    }
    HRESULT StartScheduledPlayback(BMDTimeValue time, BMDTimeScale scale, double) override
    {
        std::lock_guard lock(mutex);
        if (!mode || running)
            return E_ACCESSDENIED;
        // A real card starts all the same, with an underrun that is only seen and heard.
        bool has_preroll =
            int(scheduled.size()) >= least_preroll() && (!channels || end_sample >= mode->sample_of(least_preroll()));
        if (!has_preroll && !option("strict").empty())
            return E_FAIL;
        if (FILE *start_log = open_log("start.log")) {
            fprintf(start_log, "%zu frames and %ld samples of preroll\n", scheduled.size(), channels ? end_sample : 0);
            fclose(start_log);
        }
        running = true;
        origin = card_time() - rescale(time, scale, SECOND);
        last_shown = -1;
        std::thread(&Output::play, this, ++run, mode, origin, slot_at(time, scale)).detach();
        return S_OK;
    }
    // Frames up to the time of the stop are still shown, and later ones flushed.
    HRESULT StopScheduledPlayback(BMDTimeValue time, BMDTimeValue *actual, BMDTimeScale scale) override
    {
        std::lock_guard show_lock(showing);
        run++;
        while (mode && time > 0 && show(slot_at(time, scale))) {
        }
        std::unique_lock lock(mutex);
        running = false;
        waiting_samples.clear();
        cable::fall_silent();
        auto flushed = std::exchange(scheduled, {});
        lock.unlock();
        for (auto &entry : flushed)
            complete(entry.second.frame, bmdOutputFrameFlushed);
        return give(actual, time);
    }
    HRESULT IsScheduledPlaybackRunning(bool *active) override
    {
        std::lock_guard lock(mutex);
        return give(active, running);
    }
    HRESULT GetScheduledStreamTime(BMDTimeScale scale, BMDTimeValue *time, double *speed) override
    {
        std::lock_guard lock(mutex);
        give(speed, running ? 1 : 0);
        return give(time, running ? rescale(card_time() - origin, SECOND, scale) : 0);
    }
    HRESULT GetBufferedVideoFrameCount(uint32_t *count) override
    {
        std::lock_guard lock(mutex);
        return give(count, scheduled.size());
    }

    HRESULT EnableAudioOutput(BMDAudioSampleRate rate, BMDAudioSampleType type, uint32_t count,
                              BMDAudioOutputStreamType stream) override
    {
        if (rate != SAMPLE_RATE || (type != 16 && type != 32) || (count != 2 && count != 8 && count != 16))
            return E_INVALIDARG;
        std::lock_guard lock(mutex);
        channels = count;
        bits = type;
        timestamped = stream == bmdAudioOutputStreamTimestamped;
        first_sample = -1;
        end_sample = 0;
        sound_log = sound_log ? sound_log : open_log("output.pcm");
        return S_OK;
    }
    HRESULT DisableAudioOutput() override
    {
        std::lock_guard lock(mutex);
        channels = 0;
        return S_OK;
    }
    // Each sample is saved at its time, so a gap shows as silence.
    HRESULT ScheduleAudioSamples(void *samples, uint32_t length, BMDTimeValue time, BMDTimeScale scale,
                                 uint32_t *written) override
    {
        std::lock_guard lock(mutex);
        if (!channels)
            return E_ACCESSDENIED;
        int64_t at = timestamped || first_sample < 0 ? rescale(time, scale, SAMPLE_RATE) : end_sample;
        size_t block = channels * bits / 8;
        end_sample = at + length;
        // Silent preroll is not saved, as black preroll is not.
        const char *bytes = static_cast<char *>(samples);
        if (!running && first_sample < 0 && std::all_of(bytes, bytes + length * block, std::logical_not<>()))
            return give(written, length);
        if (running && option_covers("refuse", frames_offered))
            return E_FAIL;

        first_sample = first_sample < 0 ? at : first_sample;
        if (cable::is_fitted() && bits == 32)
            for (uint32_t index = 0; index < length; index++)
                memcpy(waiting_samples[at + index].data(), bytes + index * block, block);
        if (sound_log && pwrite(fileno(sound_log), samples, length * block, (at - first_sample) * block) < 0)
            return E_FAIL;
        return give(written, length);
    }
    HRESULT GetBufferedAudioSampleFrameCount(uint32_t *count) override
    {
        std::lock_guard lock(mutex);
        int64_t played = running ? rescale(card_time() - origin, SECOND, SAMPLE_RATE) : 0;
        return give(count, std::max<int64_t>(end_sample - std::max(played, first_sample), 0));
    }
    HRESULT BeginAudioPreroll() override { return S_OK; }
    HRESULT EndAudioPreroll() override { return S_OK; }
    HRESULT FlushBufferedAudioSamples() override { return S_OK; }
    HRESULT GetReferenceStatus(BMDReferenceStatus *status) override
    {
        if (is_old_card())
            return give(status, bmdReferenceNotSupportedByHardware);
        return give(status, option_covers("reference", frames_shown) ? bmdReferenceLocked : bmdReferenceUnlocked);
    }

    HRESULT SetVideoOutputFrameMemoryAllocator(IDeckLinkMemoryAllocator *) override { return E_NOTIMPL; }
    HRESULT CreateVideoFrame(int32_t, int32_t, int32_t, BMDPixelFormat, BMDFrameFlags,
                             IDeckLinkMutableVideoFrame **) override
    {
        return E_NOTIMPL;
    }
    HRESULT CreateAncillaryData(BMDPixelFormat, IDeckLinkVideoFrameAncillary **) override { return E_NOTIMPL; }
    HRESULT DisplayVideoFrameSync(IDeckLinkVideoFrame *) override { return E_NOTIMPL; }
    HRESULT WriteAudioSamplesSync(void *, uint32_t, uint32_t *) override { return E_NOTIMPL; }
    HRESULT SetAudioCallback(IDeckLinkAudioOutputCallback *) override { return E_NOTIMPL; }
    HRESULT GetFrameCompletionReferenceTimestamp(IDeckLinkVideoFrame *, BMDTimeScale, BMDTimeValue *) override
    {
        return E_NOTIMPL;
    }
};

IDeckLinkOutput *new_output() { return new Output; }
