//! Finds a file's encoding and decodes it, failing on a byte that does not belong.

use std::io::{self, BufRead, BufReader, Read};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{
    Decoder, DecoderResult, EUC_KR, Encoding, GB18030, GBK, SHIFT_JIS, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1251,
    WINDOWS_1252,
};
use unskew_core::{
    error::{Error, Result},
    words::quoted,
};

use crate::ingest::{Part, Upload, codecs, sniff, unreadable};

const BLOCK_BYTES: usize = 1 << 16;
const EVIDENCE_BYTES: usize = 1 << 18;
/// With fewer bytes outside ASCII, the detector cannot tell related encodings apart.
const THIN_EVIDENCE: usize = 200;
const MALFORMED: &str = "has bytes that are not valid";

pub struct Charset {
    pub encoding: &'static Encoding,
    /// UTF-8 for want of any sign.
    pub is_assumed: bool,
    pub warning: Option<String>,
}

impl Charset {
    pub fn from_start(upload: &Upload) -> Result<Self> {
        let part = &upload.parts[0];
        let start = sniff::head(codecs::open(part, &upload.budget())?, 4096)?;
        let zeros = |offset: usize| start.iter().skip(offset).step_by(2).filter(|&&byte| byte == 0).count();
        let (even, odd) = (zeros(0), zeros(1));
        let marked = Encoding::for_bom(&start).map(|(encoding, _)| encoding);
        let encoding = match marked.or(upload.options.encoding()?) {
            Some(encoding) => Some(encoding),
            // Delimiters and digits are ASCII in any language, and have a zero byte in UTF-16.
            None if odd > start.len() / 16 && odd > even * 4 => Some(UTF_16LE),
            None if even > start.len() / 16 && even > odd * 4 => Some(UTF_16BE),
            None => {
                let controls = start
                    .iter()
                    .filter(|&&byte| byte < b' ' && !b"\t\r\n\x01\x02\x03\x1a\x1b\x1f".contains(&byte))
                    .count();
                if controls > 1 && controls * 50 > start.len() && upload.options.delimiter.is_none() {
                    return Err(unreadable(format!(
                        "{} is binary, and not Parquet, ORC, Avro, Arrow IPC, xlsx, zip or tar. Text may be CSV, TSV or JSON, plain or compressed.",
                        part.title()
                    )));
                }
                None
            }
        };
        Ok(Self { encoding: encoding.unwrap_or(UTF_8), is_assumed: encoding.is_none(), warning: None })
    }

    /// Guesses from the lines that are not ASCII. `None` if most of those are UTF-8, since the
    /// file is then damaged or mixed, and any one encoding would misread some of it.
    pub fn from_whole(upload: &Upload) -> Result<Option<Self>> {
        let (mut evidence, mut example, mut utf8_lines, mut other_lines) = (Vec::new(), None, 0, 0);
        let budget = upload.budget();
        for part in &upload.parts {
            let (mut reader, mut line) = (BufReader::new(codecs::open(part, &budget)?), Vec::new());
            while evidence.len() < EVIDENCE_BYTES
                && reader.by_ref().take(BLOCK_BYTES as u64).read_until(b'\n', &mut line)? > 0
            {
                if !line.is_ascii() {
                    *if str::from_utf8(&line).is_ok() { &mut utf8_lines } else { &mut other_lines } += 1;
                    example.get_or_insert_with(|| line.clone());
                    evidence.extend(&line);
                }
                line.clear();
            }
        }
        // Short Chinese text is valid UTF-8 by chance now and then; European text never is.
        let encoding = guess(&evidence);
        if utf8_lines >= other_lines || (utf8_lines > 0 && encoding.is_single_byte()) {
            return Ok(None);
        }
        let example = example.unwrap_or_default();
        let warning = format!(
            "The file is not UTF-8, and was read as {}, which gives {}. If that looks wrong, upload it again with the `encoding` option.",
            encoding.name().to_lowercase(),
            quoted(encoding.decode(&example).0.trim())
        );
        Ok(Some(Self { encoding, is_assumed: false, warning: Some(warning) }))
    }
}

fn guess(evidence: &[u8]) -> &'static Encoding {
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(evidence, false);
    let in_country = |domain: Option<&[u8]>| detector.guess(domain, Utf8Detection::Deny);
    let high = evidence.iter().filter(|byte| !byte.is_ascii()).count();
    let in_runs = evidence.windows(2).filter(|pair| !pair[0].is_ascii() && !pair[1].is_ascii()).count();
    let encoding = match in_country(None) {
        guessed if high >= THIN_EVIDENCE => guessed,
        // Accents stand alone among ASCII letters; Chinese and Japanese come in runs.
        _ if in_runs * 4 < high => WINDOWS_1252,
        guessed if guessed == EUC_KR && reads_as_korean(evidence) => guessed,
        guessed if guessed.is_single_byte() && reads_as_words(guessed, evidence) => guessed,
        _ if reads_as_words(WINDOWS_1251, evidence) => WINDOWS_1251,
        guessed if [GBK, SHIFT_JIS].contains(&guessed) => guessed,
        _ if in_country(Some(b"cn")) == GBK => GBK,
        _ if in_country(Some(b"jp")) == SHIFT_JIS => SHIFT_JIS,
        guessed => guessed,
    };
    if encoding == GBK { GB18030 } else { encoding }
}

/// Chinese is mostly valid as Korean too, but then has some of its own characters among the syllables,
/// or many with a tense first consonant or a rare vowel.
fn reads_as_korean(evidence: &[u8]) -> bool {
    let text = EUC_KR.decode(evidence).0;
    let syllables = text
        .chars()
        .filter(|letter| !letter.is_ascii())
        .map(|letter| ('가'..='힣').contains(&letter).then(|| letter as u32 - '가' as u32));
    // Unicode orders them by 19 first consonants, 21 vowels and 28 endings.
    let is_rare =
        |own: &&u32| [1, 4, 8, 10, 13].contains(&(*own / (21 * 28))) || [3, 10, 15].contains(&(*own / 28 % 21));
    syllables.collect::<Option<Vec<u32>>>().is_some_and(|all| all.iter().filter(is_rare).count() * 3 <= all.len())
}

/// Whether the letters outside ASCII are mostly small ones, with capitals only at a word's start or
/// throughout. Pairs of bytes that are read one by one mix them up.
fn reads_as_words(encoding: &'static Encoding, evidence: &[u8]) -> bool {
    let text = encoding.decode(evidence).0;
    let is_between = |letter: char| letter.is_ascii() || "«»–—№…\u{a0}".contains(letter);
    let words: Vec<&str> = text.split(is_between).filter(|word| !word.is_empty()).collect();
    let is_small = |word: &str| word.starts_with(char::is_alphabetic) && word.chars().skip(1).all(char::is_lowercase);
    words.iter().all(|word| is_small(word) || word.chars().all(char::is_uppercase))
        && words.iter().any(|word| is_small(word) && word.chars().count() > 2)
}

pub fn is_malformed(error: &Error) -> bool {
    error.detail.contains(MALFORMED)
}

/// Yields UTF-8, without a byte order mark.
pub struct Decoded {
    input: BufReader<Box<dyn Read>>,
    decoder: Decoder,
    part: Part,
    output: Vec<u8>,
    taken: usize,
    lines: u64,
    ended: bool,
}

impl Decoded {
    pub fn new(input: Box<dyn Read>, encoding: &'static Encoding, part: &Part) -> Self {
        let input = BufReader::with_capacity(BLOCK_BYTES, input);
        Self {
            input,
            decoder: encoding.new_decoder(),
            part: part.clone(),
            output: Vec::new(),
            taken: 0,
            lines: 1,
            ended: false,
        }
    }

    fn refill(&mut self) -> io::Result<()> {
        let input = self.input.fill_buf()?;
        self.ended = input.is_empty();
        self.output.resize(BLOCK_BYTES + 16, 0);
        let (result, read, written) =
            self.decoder.decode_to_utf8_without_replacement(input, &mut self.output, self.ended);
        self.input.consume(read);
        self.output.truncate(written);
        self.taken = 0;
        self.lines += memchr::memchr_iter(b'\n', &self.output).count() as u64;
        if let DecoderResult::Malformed(..) = result {
            let (place, name) = (self.part.line(self.lines), self.decoder.encoding().name().to_lowercase());
            return Err(io::Error::other(unreadable(format!(
                "The text at {place} {MALFORMED} {name}. The file is damaged, mixes encodings, or needs the `encoding` option."
            ))));
        }
        Ok(())
    }
}

impl Read for Decoded {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.taken == self.output.len() && !self.ended {
            self.refill()?;
        }
        let count = (&self.output[self.taken..]).read(buffer)?;
        self.taken += count;
        Ok(count)
    }
}
